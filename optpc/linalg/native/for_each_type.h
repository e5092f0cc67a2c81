/* The sparse kernels for one type of entry. The file that includes this defines
 *
 *   NAME(x)  the name of x for that type,
 *   SINGLE   1 in single precision, and 0 in double,
 *   REALS    the real numbers in an entry: 1, or 2 if it is complex. */

#if SINGLE
#define REAL float
#else
#define REAL double
#endif
#define SCALAR NAME(scalar)
#define VECTOR NAME(vector)
#define SPAN (int)(sizeof(VECTOR) / sizeof(SCALAR))
#define PARTS (LANES / SPAN)
#define AT(block, offset) (*(VECTOR *)((block) + (offset)))

#include "products.h"
#include "polynomial.h"
#include "block_polynomial.h"
#include "lanczos.h"

#undef SUM_ROW
#undef SUM_ROW_BY
#undef AT
#undef PARTS
#undef SPAN
#undef VECTOR
#undef SCALAR
#undef REAL
#undef REALS
#undef SINGLE
#undef NAME
