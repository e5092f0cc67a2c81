/* The kernels for x86-64 with AVX-512. module.c asks the processor for each feature in TARGET. */

#include "module.h"

#ifdef __x86_64__
#define TARGET "avx2,fma,bmi,bmi2,avx512f,avx512vl,avx512dq,avx512bw"
#define METHODS avx512_methods
#include "kernels.h"
#endif
