/* BCC picks its helpers by version. This is the oldest kernel that the router is written for. */
#define KERNEL_VERSION(a, b, c) (((a) << 16) + ((b) << 8) + (c))
#define LINUX_VERSION_CODE      KERNEL_VERSION(6, 1, 0)
