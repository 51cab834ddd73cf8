/* The tolerances of the C twins; _linalg.py gives the reason for each. */
#ifndef PB_TOLERANCES_H
#define PB_TOLERANCES_H

#include <float.h>

#define PB_SLACK 1e-6
#define PB_FLOOR 1e-14
#define PB_PIVOT (8 * DBL_EPSILON)
#define PB_SUSPECT 1e-8
#define PB_ON_SUPPORT 1e-7
#define PB_LOG_2PI 1.8378770664093453

#endif
