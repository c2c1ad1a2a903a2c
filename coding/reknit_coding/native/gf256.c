#include "gf256.h"

#include <stdlib.h>
#include <string.h>

#if defined(__x86_64__) && defined(__GNUC__)
#define GF_X86
#include <immintrin.h>
#elif defined(__aarch64__) && defined(__GNUC__)
#define GF_NEON
#include <arm_neon.h>
#endif

/* Every output row is computed over one tile of columns before the next tile starts, so the
 * inputs are read from memory once and from the cache after that. */
#define TILE_BYTES 4096

/* A dense matrix is applied to this many input rows (a band) at a time, so that those rows stay in
 * the cache. That matters in a blind check, which sums thousands of short rows. */
#define BAND_ROWS 32

/* These tables are indexed only by public coefficients. A secret byte selects an entry only by a
 * shuffle within a register, so cache timing shows nothing of it. */
static uint8_t nibble_products[256][2][16];
static uint64_t bit_matrices[256];

static uint64_t double_bytes(uint64_t bytes) {
    uint64_t high = bytes & 0x8080808080808080u;
    return ((bytes ^ high) << 1) ^ ((high - (high >> 7)) & 0x1d1d1d1d1d1d1d1du);
}

static uint64_t scale_bytes(uint64_t bytes, unsigned coefficient) {
    uint64_t product = 0;
    for (; coefficient; coefficient >>= 1, bytes = double_bytes(bytes)) {
        if (coefficient & 1) product ^= bytes;
    }
    return product;
}

static void dot_portable(const gf_term *terms, size_t count, uint8_t *output, size_t start,
                         size_t end) {
    enum { WORDS = 8 };
    while (start < end) {
        uint64_t sum[WORDS] = {0};
        size_t size = end - start < sizeof sum ? end - start : sizeof sum;
        for (size_t t = 0; t < count; t++) {
            uint64_t words[WORDS] = {0};
            memcpy(words, terms[t].input + start, size);
            for (unsigned bits = terms[t].coefficient; bits; bits >>= 1) {
                if (bits & 1) {
                    for (int w = 0; w < WORDS; w++) sum[w] ^= words[w];
                }
                for (int w = 0; w < WORDS; w++) words[w] = double_bytes(words[w]);
            }
        }
        memcpy(output + start, sum, size);
        start += size;
    }
}

/* The vector kernels differ only in their vector type and in how they scale one vector. Each keeps
 * four sums in registers, and leaves the last few bytes to the portable kernel. */
#define DEFINE_DOT(name, attributes, vector, scale)                                               \
    attributes static void name(const gf_term *terms, size_t count, uint8_t *output, size_t start, \
                                size_t end) {                                                      \
        for (; start + 4 * sizeof(vector) <= end; start += 4 * sizeof(vector)) {                   \
            vector sum[4] = {{0}};                                                                 \
            for (size_t t = 0; t < count; t++) {                                                   \
                uint8_t coefficient = terms[t].coefficient;                                        \
                for (size_t v = 0; v < 4; v++) {                                                   \
                    vector bytes;                                                                  \
                    memcpy(&bytes, terms[t].input + start + v * sizeof bytes, sizeof bytes);       \
                    sum[v] ^= coefficient == 1 ? bytes : scale(bytes, coefficient);                \
                }                                                                                  \
            }                                                                                      \
            for (size_t v = 0; v < 4; v++) {                                                       \
                vector bytes = sum[v];                                                             \
                memcpy(output + start + v * sizeof bytes, &bytes, sizeof bytes);                   \
            }                                                                                      \
        }                                                                                          \
        dot_portable(terms, count, output, start, end);                                            \
    }

#ifdef GF_X86
#define AVX2 __attribute__((target("avx2")))
#define GFNI __attribute__((target("avx2,gfni")))

AVX2 static inline __m256i scale_avx2(__m256i bytes, uint8_t coefficient) {
    const __m128i *products = (const __m128i *)nibble_products[coefficient];
    __m256i low = _mm256_broadcastsi128_si256(_mm_loadu_si128(products));
    __m256i high = _mm256_broadcastsi128_si256(_mm_loadu_si128(products + 1));
    __m256i nibble = _mm256_set1_epi8(0x0f);
    return _mm256_shuffle_epi8(low, bytes & nibble) ^
           _mm256_shuffle_epi8(high, _mm256_srli_epi64(bytes, 4) & nibble);
}

/* GFNI's own multiplication is fixed to the AES polynomial, so scale by an 8x8 bit matrix. */
GFNI static inline __m256i scale_gfni(__m256i bytes, uint8_t coefficient) {
    __m256i matrix = _mm256_set1_epi64x((long long)bit_matrices[coefficient]);
    return _mm256_gf2p8affine_epi64_epi8(bytes, matrix, 0);
}

DEFINE_DOT(dot_avx2, AVX2, __m256i, scale_avx2)
DEFINE_DOT(dot_gfni, GFNI, __m256i, scale_gfni)
#endif

#ifdef GF_NEON
static inline uint8x16_t scale_neon(uint8x16_t bytes, uint8_t coefficient) {
    uint8x16_t low = vld1q_u8(nibble_products[coefficient][0]);
    uint8x16_t high = vld1q_u8(nibble_products[coefficient][1]);
    return vqtbl1q_u8(low, bytes & vdupq_n_u8(0x0f)) ^ vqtbl1q_u8(high, vshrq_n_u8(bytes, 4));
}

DEFINE_DOT(dot_neon, , uint8x16_t, scale_neon)
#endif

static void build_tables(void) {
    for (unsigned coefficient = 0; coefficient < 256; coefficient++) {
        for (unsigned nibble = 0; nibble < 16; nibble++) {
            nibble_products[coefficient][0][nibble] = (uint8_t)scale_bytes(nibble, coefficient);
            nibble_products[coefficient][1][nibble] = (uint8_t)scale_bytes(nibble << 4, coefficient);
        }
        /* Byte 7 - i of the matrix selects the input bits that sum to output bit i. */
        uint64_t matrix = 0;
        for (unsigned in = 0; in < 8; in++) {
            uint64_t product = scale_bytes(1u << in, coefficient);
            for (unsigned out = 0; out < 8; out++) {
                matrix |= ((product >> out) & 1) << (8 * (7 - out) + in);
            }
        }
        bit_matrices[coefficient] = matrix;
    }
}

size_t gf_init(gf_kernel kernels[GF_KERNELS_MAX]) {
    size_t count = 0;
    build_tables();
#ifdef GF_X86
    if (__builtin_cpu_supports("avx2")) {
        if (__builtin_cpu_supports("gfni")) kernels[count++] = (gf_kernel){"gfni", dot_gfni};
        kernels[count++] = (gf_kernel){"avx2", dot_avx2};
    }
#endif
#ifdef GF_NEON
    kernels[count++] = (gf_kernel){"neon", dot_neon};
#endif
    kernels[count++] = (gf_kernel){"portable", dot_portable};
    return count;
}

int gf_multiply(gf_dot *dot, const uint8_t *matrix, const uint8_t *const *inputs, size_t input_count,
                uint8_t *const *outputs, size_t output_count, size_t width) {
    size_t term_count = 0;
    for (size_t i = 0; i < input_count * output_count; i++) term_count += matrix[i] != 0;

    size_t band = input_count;
    if (band > BAND_ROWS && 2 * term_count > input_count * output_count) {
        band = BAND_ROWS;
        term_count = (BAND_ROWS + 1) * output_count;
    }

    gf_term *terms = malloc((term_count + 1) * sizeof *terms);
    size_t *first = malloc((output_count + 1) * sizeof *first);
    if (!terms || !first) {
        free(terms);
        free(first);
        return -1;
    }

    size_t from = 0;
    do {
        size_t used = 0, to = input_count - from < band ? input_count : from + band;
        for (size_t row = 0; row < output_count; row++) {
            first[row] = used;
            if (from) terms[used++] = (gf_term){outputs[row], 1}; /* The earlier bands' sum. */
            for (size_t column = from; column < to && used < term_count; column++) {
                uint8_t coefficient = matrix[row * input_count + column];
                if (coefficient) terms[used++] = (gf_term){inputs[column], coefficient};
            }
        }
        first[output_count] = used;

        for (size_t start = 0; start < width; start += TILE_BYTES) {
            size_t end = width - start < TILE_BYTES ? width : start + TILE_BYTES;
            for (size_t row = 0; row < output_count; row++) {
                dot(terms + first[row], first[row + 1] - first[row], outputs[row], start, end);
            }
        }
        from = to;
    } while (from < input_count);
    free(terms);
    free(first);
    return 0;
}

static uint8_t reciprocal(uint8_t value) {
    const uint8_t *low = nibble_products[value][0], *high = nibble_products[value][1];
    unsigned candidate = 1;
    while ((low[candidate & 15] ^ high[candidate >> 4]) != 1) candidate++;
    return (uint8_t)candidate;
}

size_t gf_echelon(gf_dot *dot, uint8_t *matrix, size_t rows, size_t columns) {
    size_t rank = 0;
    for (size_t column = 0; column < columns && rank < rows; column++) {
        size_t holder = rank;
        while (holder < rows && !matrix[holder * columns + column]) holder++;
        if (holder == rows) continue;

        /* Row `holder` is non-zero in this column. Adding it to the pivot row does as well as a
         * swap. `dot` reads each input byte before writing there, so its output may be an input. */
        uint8_t *pivot = matrix + rank++ * columns, *found = matrix + holder * columns;
        uint8_t scale = reciprocal(found[column]);
        gf_term normalised[2] = {{found, scale}, {pivot, scale}};
        dot(normalised, found == pivot ? 1 : 2, pivot, column, columns);
        for (uint8_t *row = matrix; row < matrix + rows * columns; row += columns) {
            gf_term cleared[2] = {{row, 1}, {pivot, row[column]}};
            if (row != pivot && row[column]) dot(cleared, 2, row, column, columns);
        }
    }
    return rank;
}
