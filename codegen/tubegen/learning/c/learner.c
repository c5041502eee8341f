/* The learners' inner loops, compiled as one unit. */
#include "hull.c"

#pragma GCC visibility push(default)
#include "api.h"
#pragma GCC visibility pop

#include "state.h"
#include "metric.h"
#include "samples.h"
#include "safe_design.h"
#include "step.h"
#include "q_fit.h"
