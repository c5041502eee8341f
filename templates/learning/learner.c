/* The learners' inner loops, compiled as one unit. */
#include <float.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#pragma GCC visibility push(default)
#include "api.h"
#pragma GCC visibility pop

#include "dense.h"
#include "nearest.h"
#include "hull.h"
#include "state.h"
#include "metric.h"
#include "samples.h"
#include "safe_design.h"
#include "step.h"
#include "q_fit.h"
