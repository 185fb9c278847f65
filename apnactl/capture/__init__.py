"""Capture files, as tcpdump and Wireshark write them, and the APNA packets in them."""
