"""The timers and bounds of the end-to-end protocol.

Times are in seconds. A pair is a rate limit: the rate per second, and the burst.
"""

# Sizes of whole APNA packets
MIN_PATH_PACKET = 1248  # what a 1280-byte path carries inside IPv4, UDP and GRE
DEFAULT_MAX_PACKET = 1468
FULL_PACKET_IN_IPV6 = 1448  # what a 1500-byte link carries inside IPv6, UDP and GRE
PATH_SIZES = (MIN_PATH_PACKET, 1360, 1460)  # the larger two fit MTUs of 1392 and 1492
PAD_TO = 64  # smaller DATA packets are padded to a multiple of this

# Handshakes
RETRY_INTERVAL = 1.0
MAX_RETRY_INTERVAL = 5.0
ATTEMPT_LIFETIME = 5.0
CONNECT_TIMEOUT = 10.0
RESUME_TIMEOUT = 300.0  # how long a connection survives while its peer is silent
HANDSHAKES_PER_EPHID = (2, 20)
HANDSHAKES_PER_AID = (1000, 4000)  # at a service
HOST_HANDSHAKES_PER_AID = (20_000, 80_000)  # so many that only `TIME_SHARE` limits them

# An AS's share of handshakes or requests
TIME_SHARE = 1 / 2  # the fraction of the responder's time that one AS may use
CHARGED_TIME_CAP = 0.05  # a request that takes longer was held up by something else
LIGHT_HOST_SHARE = 1 / 100  # a host below this fraction of its AS's limit has priority

# Sessions
REKEY_AFTER = 160.0  # at the latest, which leaves time for seven INITs
REKEY_SPREAD = 60.0  # by how much sooner it can be
REJECT_AFTER = 180.0
RETIRE_AFTER = 15.0  # a responder keeps a replaced session this long, for packets in flight
REKEY_AFTER_PACKETS = 2**27
REJECT_AFTER_PACKETS = 2**28
SKIP_AFTER = 1.0  # after this much silence, a clone of this machine may have used our nonces
NONCES_PER_SECOND = 2**19  # more than such a clone can use
PING_AFTER = 10.0
PING_TIMEOUT = 5.0
REPLAY_WINDOW = 2048

# EphIDs
EXPIRY_STEP = 60  # an AS's rounded expiry changes only at multiples of this, or of a divisor
MOVE_SPREAD = 4.0  # over which connections move when all of them must

# Early data
EARLY_DATA_WINDOW = 10
EARLY_DATA_MEMORY = 2 * EARLY_DATA_WINDOW
EARLY_ANSWER_FACTOR = 3  # times the INIT's size, until the initiator sends DATA
MAX_EARLY_INITS = 65536

# Path MTU
PROBE_AFTER_PACKETS = 64  # full ones, which make a connection long
PROBE_INTERVAL = 0.5
PROBE_ATTEMPTS = 3
CONFIRM_PATH_AFTER = 3.0
RAISE_PATH_AFTER = 600.0

# ICMP
ICMP_MAX_DELAY = 10.0
ERRORS_PER_AID = (20, 100)
ECHOES_PER_EPHID = (100, 200)

# One-time EphIDs
TOKEN_WINDOW = 1024  # on each side of the highest n
MAX_TOKEN_WINDOWS = 256
MAX_OFFERED_EPHIDS = 1024

# Fragments
FRAGMENT_SIZE = 1024
REASSEMBLY_TIMEOUT = 5.0
MAX_PARTIAL_FRAMES = 1024
MAX_PARTIAL_FRAMES_PER_SESSION = 4

# Tables that a peer can grow
MAX_INCOMING_CONNECTIONS = 16384  # at a service; a host takes `max_flows`
MAX_CONNECTIONS_PER_EPHID = 64  # and more in proportion where the table is larger
AID_SHARE = 3  # an AS may hold at most this many entries of a table for each that is free
MAX_SESSIONS_PER_CONNECTION = 8
MAX_QUEUED_FRAMES = 128  # per connection, while it cannot send
MAX_RATE_LIMITED_KEYS = 65536

# Shutoff
EVIDENCE_MAX_AGE = 600
EVIDENCE_MAX_LEAD = 8
