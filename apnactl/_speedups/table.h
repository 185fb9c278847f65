/* A hash table of Python objects, which can be read without the interpreter's lock. */
#pragma once
#include "mac.h"
#include <sys/random.h>

struct key {
    u8 bytes[48]; /* with zeros at the end of a shorter one */
};

struct node {
    struct node *next;
    struct key key;
    PyObject *value;
};

struct table {
    struct node **buckets;
    size_t size, count;
    struct siphash_key secret; /* since peers choose ports, and could choose ones that collide */
    struct node *latest;       /* which the next packet most likely needs too */
};

static struct node **bucket_of(const struct table *table, const struct key *key)
{
    return &table->buckets[siphash_of(&table->secret, key, sizeof(*key)) & (table->size - 1)];
}

static struct node **link_to(const struct table *table, const struct key *key)
{
    struct node **link = bucket_of(table, key);

    while (*link && memcmp(&(*link)->key, key, sizeof(*key)))
        link = &(*link)->next;
    return link;
}

static void *table_get(struct table *table, struct key key)
{
    if (table->count && !(table->latest && !memcmp(&table->latest->key, &key, sizeof(key))))
        table->latest = *link_to(table, &key);
    return table->latest ? table->latest->value : NULL;
}

static void table_remove(struct table *table, struct key key)
{
    struct node **link = table->count ? link_to(table, &key) : NULL, *node = link ? *link : NULL;

    if (node) {
        *link = node->next;
        table->count--;
        table->latest = NULL;
        Py_DECREF(node->value);
        free(node);
    }
}

static bool grow(struct table *table)
{
    struct table larger = {.size = Py_MAX(2 * table->size, 64), .count = table->count};

    if (getrandom(&larger.secret, sizeof(larger.secret), 0) < 0 ||
        !(larger.buckets = calloc(larger.size, sizeof(*larger.buckets))))
        return false;
    for (size_t at = 0; at < table->size; at++)
        for (struct node *node = table->buckets[at], *next; node; node = next) {
            struct node **bucket = bucket_of(&larger, &node->key);

            next = node->next;
            node->next = *bucket;
            *bucket = node;
        }
    free(table->buckets);
    *table = larger;
    return true;
}

static bool table_put(struct table *table, struct key key, void *value)
{
    struct node *node;

    table_remove(table, key);
    if ((table->count == table->size && !grow(table)) || !(node = malloc(sizeof(*node))))
        return PyErr_NoMemory() != NULL;
    struct node **bucket = bucket_of(table, &key);

    *node = (struct node){*bucket, key, Py_NewRef(value)};
    *bucket = node;
    table->count++;
    return true;
}

static void table_clear(struct table *table)
{
    struct table old = *table;

    *table = (struct table){0};
    for (size_t at = 0; at < old.size; at++)
        for (struct node *node = old.buckets[at], *next; node; node = next) {
            next = node->next;
            Py_DECREF(node->value);
            free(node);
        }
    free(old.buckets);
}
