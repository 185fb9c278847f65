"""Ways to spoil a frame, or to turn it into traffic that is not APNA."""

IP, AFTER_IP, HEADERS_END = 14, 34, 118
LONGEST = 3520  # that the kernel runs a program on in one piece


def flipped(data, chance, within):
    at = chance.randrange(min(within, len(data)))
    return spliced(data, at, bytes([data[at] ^ 1 << chance.randrange(8)]))


def spliced(data, at, new):
    return data[:at] + new + data[at + len(new) :]


def with_vlan_tags(frame, chance):
    types = chance.choices((b"\x81\x00", b"\x88\xa8"), k=chance.choice((1, 1, 2, 2, 3, 4)))
    ids = [
        chance.choice((0, 0, chance.randrange(4096))) | chance.randrange(16) << 12 for _ in types
    ]
    tags = (kind + it.to_bytes(2) for kind, it in zip(types, ids, strict=True))
    return frame[:12] + b"".join(tags) + frame[12:]


def with_options(frame, chance):
    words = chance.randint(1, 12)  # the last two overflow into the version
    start = bytes([0x45 + words, 0]) + (len(frame) - IP + 4 * words).to_bytes(2)
    return spliced(frame[:AFTER_IP], IP, start) + chance.randbytes(4 * words) + frame[AFTER_IP:]


def as_fragment(frame, chance):
    place = chance.choice((0x2000, 0x2000, 0x2001, 1, 0x1000))
    end = chance.choice((LONGEST, chance.randint(AFTER_IP, AFTER_IP + 13)))
    return spliced(frame, IP + 6, place.to_bytes(2))[:end]


WAYS = (
    with_vlan_tags,
    with_options,
    as_fragment,
    lambda frame, chance: flipped(frame, chance, 54),
    lambda frame, chance: flipped(frame, chance, HEADERS_END),
    lambda frame, chance: flipped(frame, chance, HEADERS_END),
    lambda frame, chance: flipped(frame, chance, LONGEST),
    lambda frame, chance: frame[: chance.randint(IP, HEADERS_END)],
    lambda frame, chance: chance.choice((frame[:-1], frame + chance.randbytes(3))),
    lambda frame, chance: frame[: chance.randint(12, HEADERS_END)] + chance.randbytes(90),
    lambda frame, chance: spliced(frame, 12, chance.choice((b"\x08\x06", b"\x86\xdd"))),
    lambda frame, chance: spliced(frame, IP + 9, bytes([chance.choice((1, 6, 17, 47))])),
)


def damaged(frame, chance):
    for way in chance.choices(WAYS, k=chance.choice((1, 1, 1, 2))):
        frame = way(frame, chance).ljust(IP, b"\0")[:LONGEST]
    return frame
