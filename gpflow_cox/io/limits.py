"""The most that a file may hold. Each limit lies well above what real files need."""

# The bytes of a compressed file or an archive, once it is unpacked.
MAX_UNPACKED_BYTES = 2**33
