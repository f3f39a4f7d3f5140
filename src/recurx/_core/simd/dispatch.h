/* Run-time choice among copies of a kernel compiled for different instruction sets.
 *
 * A header declares a kernel with RX_KERNEL(name, (parameters), (arguments)). Its source file,
 * compiled once per set with RX_ISA defined, defines void RX_NAME(name)(parameters). Callers use
 * name(level, arguments), with the level from cpu.pxd.
 */
#ifndef RX_DISPATCH_H
#define RX_DISPATCH_H

#include <stdint.h>

#define RX_PASTE(name, isa) name##_##isa
#define RX_EXPAND(name, isa) RX_PASTE(name, isa)
#define RX_NAME(name) RX_EXPAND(name, RX_ISA)
#define RX_LIST(...) __VA_ARGS__

#ifdef RX_X86
#define RX_KERNEL(name, parameters, arguments)               \
    void name##_baseline parameters;                         \
    void name##_avx2 parameters;                             \
    void name##_avx512 parameters;                           \
    static inline void name(int level, RX_LIST parameters) { \
        if (level == 2) name##_avx512 arguments;             \
        else if (level == 1) name##_avx2 arguments;          \
        else name##_baseline arguments;                      \
    }
#else
#define RX_KERNEL(name, parameters, arguments)               \
    void name##_baseline parameters;                         \
    static inline void name(int level, RX_LIST parameters) { \
        (void)level;                                         \
        name##_baseline arguments;                           \
    }
#endif

#if defined(_MSC_VER) && !defined(__clang__)
#define RX_INLINE static __forceinline
#define RX_APART static __declspec(noinline)
#if defined(_M_X64)
#include <xmmintrin.h>
#define RX_PREFETCH(address) _mm_prefetch((const char *)(address), _MM_HINT_T0)
#else
#define RX_PREFETCH(address) ((void)(address))
#endif
#else
#define RX_INLINE static inline __attribute__((always_inline))
#define RX_APART static __attribute__((noinline))
#define RX_PREFETCH(address) __builtin_prefetch(address)
#endif

/* RX_KEEP_LOOP, before a loop over lanes: vectorise it as it stands; GCC would unroll it first and
 * lose track. RX_UNROLL, before a short loop inside that one: its sum then stays in a register. */
#if defined(__GNUC__) && !defined(__clang__)
#define RX_KEEP_LOOP _Pragma("GCC unroll 1")
#define RX_UNROLL _Pragma("GCC unroll 16")
#else
#define RX_KEEP_LOOP
#define RX_UNROLL
#endif

#endif
