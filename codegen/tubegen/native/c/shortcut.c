/* Calls a controller from Python with no interpreted step between: see shortcut.py. */
#include <Python.h>
#include <numpy/ndarraytypes.h>

#define EXPORT __attribute__((visibility("default")))

/* The entries of a shortcut's tuple. */
enum { ROUTE, VECTOR_TYPE, ACQUIRE, RELEASE, COPY_RESULT };

typedef int (*entry)(void *workspace, void *query); /* on Linux, one that takes no query ignores it */

typedef struct {
    entry on_first, on_both;
    void *workspace, *query, *first, *second;
    intptr_t first_length, second_length, last_usable;
} route;

static int is_plain_vector(PyObject *value, PyObject *type, intptr_t length)
{
    PyArrayObject *array = (PyArrayObject *)value;
    return (PyObject *)Py_TYPE(value) == type && PyArray_TYPE(array) == NPY_DOUBLE && PyArray_ISNOTSWAPPED(array) &&
           PyArray_NDIM(array) == 1 && PyArray_DIM(array, 0) == length;
}

static void gather(PyObject *value, intptr_t length, double *slot)
{
    PyArrayObject *array = (PyArrayObject *)value;
    for (intptr_t j = 0; j < length; ++j) memcpy(slot + j, PyArray_BYTES(array) + j * PyArray_STRIDE(array, 0), sizeof *slot);
}

static int call(PyObject *method)
{
    PyObject *result = PyObject_CallNoArgs(method);
    Py_XDECREF(result);
    return result != NULL;
}

static PyObject *take(PyObject *self, PyObject *const *given, Py_ssize_t count)
{
    const route *way = PyArray_DATA((PyArrayObject *)PyTuple_GET_ITEM(self, ROUTE));
    PyObject *type = PyTuple_GET_ITEM(self, VECTOR_TYPE);
    if (count != 2) Py_RETURN_NONE;
    /* Other threads run while this one waits, so the arrays are examined afterwards. */
    if (!call(PyTuple_GET_ITEM(self, ACQUIRE))) return NULL;
    const int has_second = given[1] != Py_None;
    const entry solve = has_second ? way->on_both : way->on_first;
    PyObject *result;
    if (solve && is_plain_vector(given[0], type, way->first_length) &&
        (!has_second || is_plain_vector(given[1], type, way->second_length))) {
        gather(given[0], way->first_length, way->first);
        if (has_second) gather(given[1], way->second_length, way->second);
        PyThreadState *thread = PyEval_SaveThread();
        const int status = solve(way->workspace, way->query);
        PyEval_RestoreThread(thread);
        result = status <= way->last_usable ? PyObject_CallNoArgs(PyTuple_GET_ITEM(self, COPY_RESULT)) : PyLong_FromLong(status);
    } else {
        result = Py_NewRef(Py_None);
    }
    if (!call(PyTuple_GET_ITEM(self, RELEASE))) Py_CLEAR(result);
    return result;
}

EXPORT PyObject *make_shortcut(PyObject *entries)
{
    static PyMethodDef definition = {"shortcut", (PyCFunction)(void (*)(void))take, METH_FASTCALL, NULL};
    return PyCFunction_New(&definition, entries);
}
