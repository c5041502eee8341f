/* Loads the blob of blob.h into the controller "guest", and prints its back-offs and its action at STATE. */
#include <stdio.h>

#include "guest.h"

#include "blob.h"

static guest_workspace ws;
static guest_real numbers[(GUEST_HORIZON + 1) * GUEST_CONSTRAINTS + GUEST_ACTIONS];

int main(void)
{
    enum { COUNT = sizeof numbers / sizeof *numbers };
    const unsigned one = 1;
    if (guest_init(&ws) != GUEST_OK || guest_load_blob(&ws, BLOB, sizeof BLOB) != GUEST_OK) return 1;
    if (guest_load_blob(&ws, BLOB, sizeof BLOB - 1) != GUEST_DAMAGED_BLOB) return 2;
    if (guest_solve(&ws, STATE, NULL, numbers + COUNT - GUEST_ACTIONS) != GUEST_OPTIMAL) return 3;
    guest_get_tightening(&ws, numbers);
    printf("%s %d\n", *(const unsigned char *)&one ? "little" : "big", (int)sizeof(long));
    for (int i = 0; i < COUNT; ++i) printf("%.17g\n", (double)numbers[i]);
    return 0;
}
