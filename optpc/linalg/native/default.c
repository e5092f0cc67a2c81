/* The kernels for any processor that the compiler builds for. */

#include "module.h"

#define METHODS default_methods
#include "kernels.h"
