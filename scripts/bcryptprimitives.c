/* The one function of this Windows library that Rust extensions, Polars among them, need in order
 * to load. Wine 8 lacks it. */
#include <stddef.h>

unsigned char SystemFunction036(void *buffer, unsigned long size); /* RtlGenRandom */

__declspec(dllexport) int ProcessPrng(void *buffer, size_t size) {
    return SystemFunction036(buffer, (unsigned long)size);
}
