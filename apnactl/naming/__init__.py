"""DNS: carrying messages, validating DNSSEC, and the records that hold certificates."""

import warnings

# dnspython mentions DSA as it is imported. We never validate with it.
warnings.filterwarnings("ignore", "DSA is deprecated")
