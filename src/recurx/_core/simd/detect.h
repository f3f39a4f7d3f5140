/* The best instruction set that the processor has and the operating system saves. */
#ifndef RX_DETECT_H
#define RX_DETECT_H

#include <stdint.h>

#ifdef RX_X86
#ifdef _MSC_VER
#include <immintrin.h>
#include <intrin.h>
static void rx_cpuid(int leaf, uint32_t out[4]) { __cpuidex((int *)out, leaf, 0); }
static uint64_t rx_saved_state(void) { return _xgetbv(0); }
#else
#include <cpuid.h>
static void rx_cpuid(int leaf, uint32_t out[4]) {
    __cpuid_count(leaf, 0, out[0], out[1], out[2], out[3]);
}
static uint64_t rx_saved_state(void) {
    uint32_t low, high;
    __asm__ volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
    return ((uint64_t)high << 32) | low;
}
#endif

static int rx_best_level(void) {
    const uint32_t fma_osxsave_avx = (1u << 12) | (1u << 27) | (1u << 28);
    /* F, DQ, CD, BW and VL: everything that MSVC's /arch:AVX512 may emit. */
    const uint32_t avx512 = (1u << 16) | (1u << 17) | (1u << 28) | (1u << 30) | (1u << 31);
    uint32_t r[4];
    uint64_t saved;
    rx_cpuid(0, r);
    if (r[0] < 7) return 0;
    rx_cpuid(1, r);
    if ((r[2] & fma_osxsave_avx) != fma_osxsave_avx) return 0;
    saved = rx_saved_state();
    rx_cpuid(7, r);
    if ((saved & 0x6) != 0x6 || !(r[1] & (1u << 5))) return 0;
    return (saved & 0xe6) == 0xe6 && (r[1] & avx512) == avx512 ? 2 : 1;
}
#else
static int rx_best_level(void) { return 0; }
#endif

#endif
