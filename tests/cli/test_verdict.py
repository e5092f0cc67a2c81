"""Whatever the table says, the verdict agrees with it. Here the totals are simply added up."""

import re
from decimal import Decimal

from hypothesis import given, settings
from hypothesis import strategies as st

from optpc.cli.break_even import as_shown
from optpc.cli.verdict import Measurement, Verdict, phrase

CHEAP, OURS = ("none", "jacobi", "ruiz"), ("blocks", "optimal", "tuned")
# Few distinct values, so that there are ties.
SECONDS = st.sampled_from([0, 0.001, 0.002, 0.003, 0.1]) | st.floats(1e-6, 1e4).map(as_shown)


@settings(max_examples=300)
@given(
    st.fixed_dictionaries(
        {name: st.tuples(SECONDS, SECONDS | st.none()) for name in (*CHEAP, *OURS, "direct")}
    ),
    st.integers(1, 10**6),
)
def test_the_verdict_agrees_with_the_table(table, solves):
    lines = {
        name: Measurement(name, 1, setup, 1, solve is not None, solve)
        for name, (setup, solve) in table.items()
        if name != "direct"
    }
    table = {name: times for name, times in table.items() if times[1] is not None}
    direct = dict(zip(("setup_seconds", "solve_seconds"), table.get("direct", ()), strict=False))
    verdict = Verdict(list(lines.values()), direct, solves)
    iterative, cheap = [*table.keys() - {"direct"}], [*table.keys() & CHEAP]
    text = str(verdict)
    numbers = [int(word.replace(",", "")) for word in re.findall("[0-9][0-9,]*", text)]
    numbers += [line.pays_after for line in lines.values() if line.pays_after]
    counts = {n + k for n in [1, 10, 1000, 10**15, *numbers] for k in (-1, 0, 1)} - {0}

    def least(names, n):
        totals = (Decimal(repr(table[k][0])) + n * Decimal(repr(table[k][1])) for k in names)
        return min(totals, default=Decimal("inf"))

    def is_fastest(name, names, n):
        """Only a line that never pays may be quicker, and then within the noise."""
        paying = [k for k in names if k not in OURS or lines[k].pays_after]
        own = least([name], n)
        return own == least(paying, n) and own * Decimal("0.97") <= least(names, n)

    assert (verdict.recommended is None) == (not table)
    assert not table or is_fastest(verdict.recommended, table, solves)
    assert not iterative or text.startswith(f"Use {phrase(verdict.recommended)} for {solves:,} ")
    for n in counts if iterative else ():
        leader = [cost.name for start, cost in verdict.stages if start <= n][-1]
        assert is_fastest(leader, iterative, n)
    for name in table.keys() & OURS:
        if after := lines[name].pays_after:
            assert least([name], after) < least(cheap, after)
            assert all(least([name], n) >= least(cheap, n) for n in counts if n < after)
    if after := verdict.direct_wins_after:
        assert all(least(["direct"], n) < least(iterative, n) for n in counts if n >= after)
        assert after == 1 or least(["direct"], after - 1) >= least(iterative, after - 1)
    elif direct:
        assert least(["direct"], 10**15) >= least(iterative, 10**15)
