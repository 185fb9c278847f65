/* BCC sizes ring buffers by this. */
#define PAGE_SIZE 4096
