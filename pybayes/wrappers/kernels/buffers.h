/* A NumPy allocator that keeps a few freed blocks for the next arrays of about their size.
 *
 * Each step of a large particle filter frees as many arrays as it makes. malloc would hand their
 * pages back to the system, to be faulted in again, unless its thresholds were raised for the whole
 * process. Large blocks here are mapped directly, so malloc never sees them. The GIL guards the
 * spare blocks: NumPy holds it for every call but realloc, which leaves them alone.
 */
#ifndef PB_BUFFERS_H
#define PB_BUFFERS_H

#ifndef NPY_TARGET_VERSION
#define NPY_TARGET_VERSION NPY_1_22_API_VERSION
#endif
#include <numpy/arrayobject.h>
#include <stdlib.h>
#include <string.h>

/* A sanitizer can watch only what malloc gives. */
#if !defined(_WIN32) && !defined(__SANITIZE_ADDRESS__)
#define PB_MAP_BLOCKS 1
#include <sys/mman.h>
#endif

enum { PB_SPARES = 16, PB_WORTH_KEEPING = 1 << 13, PB_WORTH_MAPPING = 1 << 16 };

/* What precedes an array's numbers. */
typedef union {
    size_t size; /* of the whole block */
    char cache_line[64];
} pb_block;

typedef struct {
    PyDataMem_Handler handler;
    pb_block *spares[PB_SPARES]; /* the oldest first */
    int count, closed;
} pb_buffers;

/* Sizes that are kept are rounded up by at most an eighth, so that similar ones match. */
static size_t pb_block_size(size_t bytes)
{
    size_t size = bytes + sizeof(pb_block), unit = PB_WORTH_KEEPING / 8;
    if (size < PB_WORTH_KEEPING)
        return size;
    while (unit <= size / 16)
        unit *= 2;
    return (size + unit - 1) / unit * unit;
}

static void *pb_block_new(size_t size)
{
    pb_block *block;
#ifdef PB_MAP_BLOCKS
    if (size >= PB_WORTH_MAPPING) {
        block = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        if (block == MAP_FAILED)
            return NULL;
#ifdef MADV_HUGEPAGE
        if (size >= 1 << 22) /* as NumPy does */
            madvise(block, size, MADV_HUGEPAGE);
#endif
    } else
#endif
        block = malloc(size);
    if (!block)
        return NULL;
    block->size = size;
    return block + 1;
}

static void pb_block_release(pb_block *block)
{
#ifdef PB_MAP_BLOCKS
    if (block->size >= PB_WORTH_MAPPING)
        munmap(block, block->size);
    else
#endif
        free(block);
}

static pb_block *pb_buffers_remove(pb_buffers *buffers, int i)
{
    pb_block *block = buffers->spares[i];
    memmove(buffers->spares + i, buffers->spares + i + 1, (--buffers->count - i) * sizeof block);
    return block;
}

static void *pb_buffers_malloc(void *context, size_t bytes)
{
    pb_buffers *buffers = context;
    size_t size = pb_block_size(bytes);
    for (int i = buffers->count; i--;) /* the newest is the likeliest to be in the cache */
        if (buffers->spares[i]->size == size)
            return pb_buffers_remove(buffers, i) + 1;
    return pb_block_new(size);
}

static void *pb_buffers_calloc(void *context, size_t count, size_t each)
{
    void *data = pb_buffers_malloc(context, count * each);
    return data ? memset(data, 0, count * each) : NULL;
}

static void *pb_buffers_realloc(void *context, void *old, size_t bytes)
{
    void *data = pb_block_new(pb_block_size(bytes));
    if (data && old) {
        pb_block *block = (pb_block *)old - 1;
        size_t room = block->size - sizeof *block;
        memcpy(data, old, room < bytes ? room : bytes);
        pb_block_release(block);
    }
    return data;
}

static void pb_buffers_free(void *context, void *data, size_t bytes)
{
    pb_buffers *buffers = context;
    if (!data)
        return;
    pb_block *block = (pb_block *)data - 1;
    if (buffers->closed || block->size < PB_WORTH_KEEPING) {
        pb_block_release(block);
        return;
    }
    if (buffers->count == PB_SPARES)
        pb_block_release(pb_buffers_remove(buffers, 0));
    buffers->spares[buffers->count++] = block;
}

/* Arrays hold their allocator's capsule, so it may outlive the filter. It then keeps nothing. */
static void pb_buffers_close(PyObject *capsule)
{
    pb_buffers *buffers = PyCapsule_GetPointer(capsule, "mem_handler");
    buffers->closed = 1;
    while (buffers->count)
        pb_block_release(buffers->spares[--buffers->count]);
}

static void pb_buffers_destroy(PyObject *capsule)
{
    free(PyCapsule_GetPointer(capsule, "mem_handler"));
}

static PyObject *pb_buffers_new(void)
{
    pb_buffers *buffers = calloc(1, sizeof *buffers);
    if (!buffers)
        return PyErr_NoMemory();
    PyDataMemAllocator functions = {
        buffers, pb_buffers_malloc, pb_buffers_calloc, pb_buffers_realloc, pb_buffers_free,
    };
    buffers->handler = (PyDataMem_Handler){"pybayes_buffers", 1, functions};
    PyObject *capsule = PyCapsule_New(buffers, "mem_handler", pb_buffers_destroy);
    if (!capsule)
        free(buffers);
    return capsule;
}

#endif
