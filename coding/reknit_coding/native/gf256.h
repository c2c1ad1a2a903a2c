/* Multiplies rows of bytes by a matrix over GF(256), with polynomial 0x11d.
 *
 * Coefficients are public; the bytes are secret. No kernel branches on those bytes or uses them
 * as a memory index. */
#ifndef REKNIT_GF256_H
#define REKNIT_GF256_H

#include <stddef.h>
#include <stdint.h>

/* One non-zero entry of a matrix row, with the input row that it scales. */
typedef struct {
    const uint8_t *input;
    uint8_t coefficient;
} gf_term;

/* Sets output[i] to the sum of coefficient * input[i] over the terms, for start <= i < end. */
typedef void gf_dot(const gf_term *terms, size_t count, uint8_t *output, size_t start, size_t end);

typedef struct {
    const char *name;
    gf_dot *dot;
} gf_kernel;

#define GF_KERNELS_MAX 4

/* Builds the coefficient tables, and lists the kernels that this processor runs, fastest first. */
size_t gf_init(gf_kernel kernels[GF_KERNELS_MAX]);

/* outputs = matrix * inputs, on rows of `width` bytes. Returns -1 when memory runs out. */
int gf_multiply(gf_dot *dot, const uint8_t *matrix, const uint8_t *const *inputs, size_t input_count,
                uint8_t *const *outputs, size_t output_count, size_t width);

/* Puts a matrix in reduced row echelon form, in place, and returns its rank. Unlike the kernels,
 * this function branches on the entries, so it is for public coefficients only. */
size_t gf_echelon(gf_dot *dot, uint8_t *matrix, size_t rows, size_t columns);

#endif
