/* Whether text is plain lines of numbers, 64 bytes at a time. io/line_syntax.py has the method. */

#ifdef TARGET
#define CHARACTERS 32
#else
#define CHARACTERS 16
#endif
typedef unsigned char Characters __attribute__((vector_size(CHARACTERS)));
typedef char Matches __attribute__((vector_size(CHARACTERS)));

INLINE uint64_t as_bits(Matches matches) {
#ifdef TARGET
    return (uint32_t)__builtin_ia32_pmovmskb256(matches);
#elif defined(__SSE2__)
    return (uint64_t)__builtin_ia32_pmovmskb128(matches);
#else
    uint64_t halves[2], bits = 0;
    memcpy(halves, &matches, sizeof halves);
    EACH(k, 2) {
#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
        halves[k] = __builtin_bswap64(halves[k]);
#endif
        /* The product gathers one bit of each byte in its top byte. */
        bits |= ((halves[k] & 0x0101010101010101) * 0x0102040810204080) >> 56 << 8 * k;
    }
    return bits;
#endif
}

/* Each move has a carry of its own, for a marker that leaves these 64 bytes. */
INLINE uint64_t next_character(uint64_t markers, uint64_t *carry) {
    uint64_t moved = markers << 1 | *carry;
    *carry = markers >> 63;
    return moved;
}

INLINE uint64_t past_one(uint64_t markers, uint64_t allowed, uint64_t *carry) {
    return (markers & ~allowed) | next_character(markers & allowed, carry);
}

INLINE uint64_t past_run(uint64_t markers, uint64_t run, uint64_t *carry) {
    uint64_t total = markers + run + *carry;
    *carry = (run & ~total) >> 63;
    return total & ~run;
}

/* Up to two indices and two numbers. The count is -1 if a line is not plain. */
INLINE int64_t plain_lines(const char *text, int64_t size, int indices, int numbers) {
    uint64_t line_start = 1, indent = 0, margin = 0, digit_before = 0, point_before = 0;
    uint64_t carries[4][8] = {{0}};
    int64_t lines = 0;
    char last[64] = {0};
    memcpy(last, text + size - size % 64, size % 64);
    for (int64_t start = 0; start < size; start += 64) {
        const char *bytes = size - start >= 64 ? text + start : last;
        uint64_t ends = 0, blank = 0, digit = 0, point = 0, minus = 0, plus = 0, letter = 0;
        EACH(k, 64 / CHARACTERS) {
            Characters c;
            memcpy(&c, bytes + CHARACTERS * k, CHARACTERS);
            ends |= as_bits((Matches)(c == '\n')) << CHARACTERS * k;
            blank |= as_bits((Matches)((c == ' ') | (c == '\t') | (c == '\r'))) << CHARACTERS * k;
            digit |= as_bits((Matches)(c - '0' < 10)) << CHARACTERS * k;
            point |= as_bits((Matches)(c == '.')) << CHARACTERS * k;
            minus |= as_bits((Matches)(c == '-')) << CHARACTERS * k;
            plus |= as_bits((Matches)(c == '+')) << CHARACTERS * k;
            letter |= as_bits((Matches)((c | 32) == 'e')) << CHARACTERS * k;
        }
        uint64_t after_digit = next_character(digit, &digit_before);
        uint64_t after_mantissa = after_digit | next_character(point & after_digit, &point_before);
        uint64_t at = past_run(next_character(ends, &line_start), blank, &indent);
        uint64_t empty = at & ends;
        EACH(k, indices + numbers) {
            uint64_t *carry = carries[k];
            if (k) at = past_run(at & blank, blank, carry);
            if (k < indices) {
                at = past_run(at & digit, digit, carry + 1);
                continue;
            }
            at = past_run(past_one(at, minus, carry + 1), digit, carry + 2);
            at = past_run(past_one(at, point, carry + 3), digit, carry + 4) & after_mantissa;
            uint64_t power = next_character(at & letter, carry + 5);
            power = past_one(power, minus | plus, carry + 6);
            at = (at & ~letter) | past_run(power & digit, digit, carry + 7);
        }
        at = past_run(at, blank, &margin);
        if ((at | empty) != ends) return -1;
        lines += __builtin_popcountll(at);
    }
    return lines;
}

/* The two common layouts have their loops unrolled, and so their carries in registers. */
KERNEL int64_t count_plain_lines(const char *text, int64_t size, int indices, int numbers) {
    if (numbers == 1 && indices == 2) return plain_lines(text, size, 2, 1);
    if (numbers == 1 && indices == 0) return plain_lines(text, size, 0, 1);
    return plain_lines(text, size, indices, numbers);
}

static PyObject *call_count_plain_lines(PyObject *self, PyObject *args) {
    Py_buffer text;
    int indices, numbers;
    int64_t lines;
    if (!PyArg_ParseTuple(args, "O&ii", view, &text, &indices, &numbers)) return NULL;
    WITHOUT_GIL(lines = count_plain_lines(text.buf, text.len, indices, numbers));
    return PyLong_FromLongLong(lines);
}
