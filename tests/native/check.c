/* Checks every kernel of one build against long multiplication. `make test-kernels` runs it on
 * emulated processors, and under Valgrind for safety rule 9: the inputs are marked as undefined, so
 * any branch on them, or any address made from them, is reported. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#ifdef WITH_VALGRIND
#include <valgrind/memcheck.h>
#else
#define VALGRIND_MAKE_MEM_UNDEFINED(bytes, size)
#define VALGRIND_MAKE_MEM_DEFINED(bytes, size)
#endif

#ifdef EMULATE_GFNI
#include <immintrin.h>
#include <simde/x86/gfni.h>
#undef _mm256_gf2p8affine_epi64_epi8
#define _mm256_gf2p8affine_epi64_epi8 simde_mm256_gf2p8affine_epi64_epi8
#define __builtin_cpu_supports(feature) 1
#endif

#include "../../coding/reknit_coding/native/gf256.c"

enum { INPUTS = 2, OUTPUTS = 256, WIDTH = TILE_BYTES + 391 };

static uint8_t product(unsigned a, unsigned b) {
    unsigned sum = 0;
    for (int bit = 0; bit < 8; bit++) sum ^= (b >> bit & 1) * (a << bit);
    for (int bit = 14; bit >= 8; bit--) sum ^= (sum >> bit & 1) * (0x11du << (bit - 8));
    return (uint8_t)sum;
}

int main(void) {
    static uint8_t matrix[OUTPUTS][INPUTS], input[INPUTS][WIDTH], output[OUTPUTS][WIDTH];
    const uint8_t *inputs[INPUTS] = {input[0], input[1]};
    uint8_t *outputs[OUTPUTS];
    for (int row = 0; row < OUTPUTS; row++) {
        matrix[row][0] = (uint8_t)row;
        matrix[row][1] = (uint8_t)(row * 7);
        outputs[row] = output[row];
    }
    for (int i = 0; i < WIDTH; i++) {
        input[0][i] = (uint8_t)i;
        input[1][i] = (uint8_t)(i * i / 5);
    }

    gf_kernel kernels[GF_KERNELS_MAX];
    size_t count = gf_init(kernels), failures = 0;
    for (size_t k = 0; k < count; k++) {
        memset(output, 0xaa, sizeof output);
        VALGRIND_MAKE_MEM_UNDEFINED(input, sizeof input);
        if (gf_multiply(kernels[k].dot, matrix[0], inputs, INPUTS, outputs, OUTPUTS, WIDTH)) abort();
        VALGRIND_MAKE_MEM_DEFINED(input, sizeof input);
        VALGRIND_MAKE_MEM_DEFINED(output, sizeof output);
        size_t wrong = 0;
        for (int row = 0; row < OUTPUTS; row++) {
            for (int i = 0; i < WIDTH; i++) {
                wrong += output[row][i] != (product(matrix[row][0], input[0][i]) ^
                                            product(matrix[row][1], input[1][i]));
            }
        }
        printf("%s: %zu wrong bytes\n", kernels[k].name, wrong);
        failures += wrong;
    }
    return failures != 0;
}
