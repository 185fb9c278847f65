"""Capture files, as tcpdump and Wireshark write them, and the APNA packets in them.

`stream` delivers the bytes of a file or a pipe, `pcap` and `pcapng` cut them into records, and
`files` picks the format. `packets` finds the APNA packet in each frame, and `describe` lists its
fields. Every step is an iterator, so a live capture is decoded as it arrives.
"""
