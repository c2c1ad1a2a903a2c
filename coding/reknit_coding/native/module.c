/* Binds gf256.c to Python. kernel.py states the contract. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "gf256.h"

/* Below this many byte multiplications, releasing the GIL costs more than the work itself. */
#define RELEASE_GIL_PRODUCTS 16384

static gf_kernel kernels[GF_KERNELS_MAX];
static size_t kernel_count;

/* Returns a list of new bytes objects, the i-th of heights[i] rows. Adds the total to *rows. */
static PyObject *new_outputs(PyObject *heights, Py_ssize_t width, Py_ssize_t *rows) {
    PyObject *outputs = PyList_New(PyTuple_GET_SIZE(heights));
    for (Py_ssize_t i = 0; outputs && i < PyTuple_GET_SIZE(heights); i++) {
        Py_ssize_t height = PyLong_AsSsize_t(PyTuple_GET_ITEM(heights, i));
        PyObject *output = NULL;
        if (height >= 0 && height <= PY_SSIZE_T_MAX / width) {
            output = PyBytes_FromStringAndSize(NULL, height * width);
        } else if (!PyErr_Occurred()) {
            PyErr_SetString(PyExc_ValueError, "an output's height is out of range");
        }
        if (!output) {
            Py_CLEAR(outputs);
            break;
        }
        PyList_SET_ITEM(outputs, i, output);
        *rows += height;
    }
    return outputs;
}

static uint8_t **add_rows(uint8_t **next, char *block, Py_ssize_t size, Py_ssize_t width) {
    for (Py_ssize_t offset = 0; offset < size; offset += width) *next++ = (uint8_t *)block + offset;
    return next;
}

static PyObject *multiply(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_ssize_t kernel, width, held = 0, input_rows = 0, output_rows = 0;
    Py_buffer matrix, *views = NULL;
    PyObject *blocks, *heights, *outputs = NULL, *result = NULL;
    uint8_t **rows = NULL;

    if (!PyArg_ParseTuple(args, "ny*O!nO!", &kernel, &matrix, &PyTuple_Type, &blocks, &width,
                          &PyTuple_Type, &heights)) {
        return NULL;
    }
    if (kernel < 0 || (size_t)kernel >= kernel_count || width < 1) {
        PyErr_SetString(PyExc_ValueError, "the kernel or the width is out of range");
        goto done;
    }
    if (!(views = PyMem_New(Py_buffer, PyTuple_GET_SIZE(blocks) + 1))) goto no_memory;
    while (held < PyTuple_GET_SIZE(blocks)) {
        if (PyObject_GetBuffer(PyTuple_GET_ITEM(blocks, held), &views[held], PyBUF_SIMPLE)) goto done;
        Py_ssize_t size = views[held++].len;
        if (size % width) {
            PyErr_SetString(PyExc_ValueError, "a block is not a whole number of rows");
            goto done;
        }
        input_rows += size / width;
    }
    if (!(outputs = new_outputs(heights, width, &output_rows))) goto done;
    if (input_rows ? matrix.len % input_rows || matrix.len / input_rows != output_rows : matrix.len) {
        PyErr_SetString(PyExc_ValueError, "the matrix does not fit its inputs and outputs");
        goto done;
    }

    if (!(rows = PyMem_New(uint8_t *, input_rows + output_rows + 1))) goto no_memory;
    uint8_t **next = rows;
    for (Py_ssize_t i = 0; i < held; i++) next = add_rows(next, views[i].buf, views[i].len, width);
    for (Py_ssize_t i = 0; i < PyList_GET_SIZE(outputs); i++) {
        PyObject *output = PyList_GET_ITEM(outputs, i);
        next = add_rows(next, PyBytes_AS_STRING(output), PyBytes_GET_SIZE(output), width);
    }

    PyThreadState *state = matrix.len >= RELEASE_GIL_PRODUCTS / width ? PyEval_SaveThread() : NULL;
    int status = gf_multiply(kernels[kernel].dot, matrix.buf, (const uint8_t *const *)rows,
                             input_rows, rows + input_rows, output_rows, width);
    if (state) PyEval_RestoreThread(state);
    if (status == 0) {
        result = Py_NewRef(outputs);
        goto done;
    }

no_memory:
    PyErr_NoMemory();
done:
    while (held) PyBuffer_Release(&views[--held]);
    PyMem_Free(views);
    PyMem_Free(rows);
    Py_XDECREF(outputs);
    PyBuffer_Release(&matrix);
    return result;
}

static PyObject *echelon(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_buffer matrix;
    Py_ssize_t columns;
    size_t rank;
    if (!PyArg_ParseTuple(args, "w*n", &matrix, &columns)) return NULL;
    if (columns < 1 || matrix.len % columns) {
        PyBuffer_Release(&matrix);
        return PyErr_Format(PyExc_ValueError, "the matrix is not a whole number of rows");
    }
    Py_BEGIN_ALLOW_THREADS
    rank = gf_echelon(kernels[0].dot, matrix.buf, matrix.len / columns, columns);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&matrix);
    return PyLong_FromSize_t(rank);
}

static PyObject *kernel_names(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(args)) {
    PyObject *names = PyList_New(kernel_count);
    for (size_t i = 0; names && i < kernel_count; i++) {
        PyObject *name = PyUnicode_FromString(kernels[i].name);
        if (name) {
            PyList_SET_ITEM(names, i, name);
        } else {
            Py_CLEAR(names);
        }
    }
    return names;
}

static PyMethodDef methods[] = {
    {"multiply", multiply, METH_VARARGS, "multiply(kernel, matrix, blocks, width, heights)"},
    {"echelon", echelon, METH_VARARGS, "echelon(matrix, columns): in place; returns the rank"},
    {"kernel_names", kernel_names, METH_NOARGS, "The kernels that run here, fastest first."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {
    .m_base = PyModuleDef_HEAD_INIT, .m_name = "_native", .m_size = -1, .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void) {
    kernel_count = gf_init(kernels);
    return PyModule_Create(&definition);
}
