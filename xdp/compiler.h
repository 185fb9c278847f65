/* What we need of the compiler beyond plain C. The ciphers and hashes rest on this alone, and on
 * the kernel's names for integers, so they also compile for an ordinary CPU. */
#pragma once

_Static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "ciphers and hashes read words in place");

/* BCC has no calls between BPF functions. */
#define INLINE static inline __attribute__((always_inline))
/* The compiler must take this variable as it is, and not work it out another way. */
#define OPAQUE(variable) asm volatile("" : "+r"(variable))
/* The compiler must read a map again after this. The verifier knows nothing of what is read there,
 * so the paths by which it was written become one. */
#define FORGET_MEMORY() asm volatile("" : : : "memory")
/* What depends on this condition is laid out of the way of the usual path. */
#define SELDOM(condition) __builtin_expect(!!(condition), 0)

#define CPU_CACHE_LINE 64

/* BPF has no instruction for this. But loads that follow each other wait for memory together. */
INLINE void prefetch(const void *start, int size)
{
#pragma unroll
    for (int at = 0; at < size; at += CPU_CACHE_LINE)
        (void)*(const volatile u8 *)(start + at);
}

/* The sum modulo 2^32. BPF has an instruction for it, but BCC compiles for a version without, and
 * would spend three. So the assembler finds the 32-bit names of the registers that were chosen. */
INLINE u64 add32(u64 a, u64 b)
{
#ifdef FOR_BPF
    asm(".irp x,0,1,2,3,4,5,6,7,8,9\n"
        ".ifc %0,r\\x\n"
        ".irp y,0,1,2,3,4,5,6,7,8,9\n"
        ".ifc %1,r\\y\n"
        "w\\x += w\\y\n"
        ".endif\n.endr\n.endif\n.endr"
        : "+r"(a)
        : "r"(b));
    return a;
#else
    return (u32)(a + b);
#endif
}
