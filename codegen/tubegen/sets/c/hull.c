/* The hull, compiled as one unit. The learners' unit includes it. */
#include <float.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#pragma GCC visibility push(default)
#include "hull_api.h"
#pragma GCC visibility pop

#include "dense.h"
#include "nearest.h"
#include "hull.h"
