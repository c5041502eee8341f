/* Prints the cart's action for one state, and then what its FMU says of a wrong step. The argument is the GUID. */
#include <stdio.h>
#include <windows.h>

#include "fmi2Functions.h"

#define FUNCTION(name, result, ...) ((result(*)(__VA_ARGS__))GetProcAddress(library, name))

static void print_message(void *environment, fmi2String name, fmi2Status status, fmi2String kind, fmi2String message, ...) { puts(message); }

int main(int count, char **words)
{
    const HMODULE library = LoadLibraryA("binaries\\win64\\cart.dll");
    const fmi2CallbackFunctions callbacks = {print_message};
    const unsigned states[] = {0, 1}, actions[] = {5};
    double state[] = {0.5, -0.25}, action;
    if (!library) return 1;
    void *c = FUNCTION("fmi2Instantiate", void *, fmi2String, int, fmi2String, fmi2String, const void *, int, int)(
        "cart", fmi2CoSimulation, words[1], "", &callbacks, 0, 0);
    FUNCTION("fmi2SetReal", int, void *, const unsigned *, size_t, double *)(c, states, 2, state);
    FUNCTION("fmi2DoStep", int, void *, double, double, int)(c, 0, 0.1, 1);
    FUNCTION("fmi2GetReal", int, void *, const unsigned *, size_t, double *)(c, actions, 1, &action);
    printf("%.17g\n", action);
    return FUNCTION("fmi2DoStep", int, void *, double, double, int)(c, 0, -0.5, 1) != fmi2Error;
}
