/* How a CPU's own tables of small entries are laid out.
 *
 * A per-CPU array keeps a pointer to each element, which would be one more miss in the CPU's cache.
 * So the elements are pages of entries, as large as Linux allows. */
#pragma once

#define CACHE_PAGE 32768

struct cache_page {
    u8 bytes[CACHE_PAGE];
};

/* An entry's size must be a power of two, and so must their number. */
#define CACHE_PAGES(type, count)   (sizeof(type) * (count) / CACHE_PAGE)
#define PAGE_OF(type, count, hash) ((hash) % (count) / (CACHE_PAGE / sizeof(type)))
#define ENTRY_IN(page, type, hash) ((type *)(page) + (hash) % (CACHE_PAGE / sizeof(type)))
