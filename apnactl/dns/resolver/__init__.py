"""The resolver that every DNS question on this machine reaches, whatever server it was sent to.

`stub` sorts each question by its name. An APNA name gets an address on the TUN device, and all else
about it or under it is asked over APNA by `private`. Any other question goes on to its server by
`forwarding`, unless `search` finds that it is an APNA name with a search domain appended. Every
answer passes `scrubbing`, which takes out the ordinary addresses of APNA names.
"""
