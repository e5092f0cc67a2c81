/* The kernels for x86-64 with AVX2. module.c asks the processor for each feature in TARGET. */

#include "module.h"

#ifdef __x86_64__
#define TARGET "avx2,fma,bmi,bmi2"
#define METHODS avx2_methods
#include "kernels.h"
#endif
