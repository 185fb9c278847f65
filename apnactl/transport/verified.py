"""A memory of the certificates whose signatures have been verified."""

from collections import OrderedDict
from hashlib import sha256

from apnactl.wire.certificate import Certificate
from apnactl.wire.descriptor import Descriptors, issuer_of
from apnactl.wire.packet import Address


class VerifiedCertificates:
    """Checks a signature once. Expiry and the issuer's key are checked every time.

    The time saved can tell a peer that we have met its certificate. So a certificate counts as
    known only in calls to the same published EphID, and a caller cannot link two of our names.
    """

    def __init__(self, descriptors: Descriptors, size: int) -> None:
        self._descriptors = descriptors
        self._size = size
        self._digests: OrderedDict[bytes, None] = OrderedDict()  # the latest comes last

    def verify(self, certificate: Certificate, called: Address, unix: float) -> None:
        """Raises ProtocolError unless the certificate is unexpired and signed by its AS."""
        issuer = issuer_of(certificate, self._descriptors, unix)
        digest = sha256(called.ephid + issuer + certificate.encoded).digest()
        if digest in self._digests:
            self._digests.move_to_end(digest)
            return
        certificate.check_signature(issuer)
        self._digests[digest] = None
        if len(self._digests) > self._size:
            self._digests.popitem(last=False)
