"""Operations on sorted arrays, in which each group is a range of positions from a start up to a stop."""

import math

import numpy as np

from liftsift.stats.array_types import Floats, Ints

# A total this small beside its terms is rounding error, as is that of 0.1 + 0.2 − 0.3.
CANCELLATION_TOLERANCE = 4 * np.finfo(float).eps
SIGNIFICAND_BITS, SMALLEST_EXPONENT = 53, -1074


def find_runs(*keys: np.ndarray) -> tuple[Ints, Ints]:
    """Return the start and the stop of each run of consecutive positions at which all the keys stay the same."""
    is_boundary = np.ones(len(keys[0]) + 1, dtype=bool)
    np.not_equal(keys[0][1:], keys[0][:-1], out=is_boundary[1:-1])
    for key in keys[1:]:
        is_boundary[1:-1] |= key[1:] != key[:-1]
    (boundaries,) = is_boundary.nonzero()
    return boundaries[:-1], boundaries[1:]


def count_edges_below(edges: np.ndarray, values: np.ndarray) -> Ints:
    """Return `np.searchsorted(edges, values)`, several times as fast if the edges are few and the values unsorted."""
    at_least = np.greater_equal.outer(edges, values).view(np.uint8).sum(axis=0, dtype=np.min_scalar_type(len(edges)))
    return np.asarray(np.subtract(len(edges), at_least, dtype=np.intp))


def order_by_group_and_time(group: Ints, time: Ints) -> Ints:
    """Return the order that `np.lexsort((time, group))` gives, about ten times as fast. No group may be negative.

    NumPy sorts values much faster than it finds their order. So each row's group, the leading bits of its time and its
    position are packed into one integer. Only the rows that tie on the first two are then sorted by their whole time.
    """
    if not len(time):
        return np.zeros(0, dtype=np.int64)
    position_bits = len(time).bit_length()
    if (time[1:] >= time[:-1]).all():
        # Most logs are in order of time already, so that a row's position can stand for its time.
        packed = np.left_shift(group, position_bits, dtype=np.int64)
        packed |= np.arange(len(time))
        packed.sort()
        packed &= 2**position_bits - 1
        return np.asarray(packed)
    earliest = int(time.min())
    time_bits = 63 - position_bits - int(group.max()).bit_length()
    packed = time - earliest
    packed >>= max((int(time.max()) - earliest).bit_length() - time_bits, 0)
    packed |= np.left_shift(group, time_bits, dtype=np.int64)
    packed <<= position_bits
    packed |= np.arange(len(time))
    packed.sort()
    order: Ints = packed & (2**position_bits - 1)
    packed >>= position_bits
    is_tied = np.append(packed[1:] == packed[:-1], False)
    is_tied[1:] |= is_tied[:-1]
    tied = order[is_tied]
    order[is_tied] = tied[np.lexsort((time[tied], packed[is_tied]))]
    return order


def reduce_ranges(function: np.ufunc, values: np.ndarray, starts: Ints, stops: Ints) -> np.ndarray:
    """Reduce each range of the values with a function such as `np.maximum`. Ranges may overlap, but not be empty."""
    bounds = np.column_stack([starts, stops]).ravel()
    return function.reduceat(np.append(values, 0), bounds)[::2]


def sum_ranges(values: Floats, starts: Ints, stops: Ints) -> Floats:
    """Return the sum of each range of the values, whatever their order. A purchase and its refund total zero."""
    totals = _sum_without_rounding(values, starts, stops)
    if values.min(initial=0) >= 0:
        return totals
    return drop_cancellation_error(totals, _sum_without_rounding(np.abs(values), starts, stops))


def drop_cancellation_error(totals: Floats, absolute_totals: Floats) -> Floats:
    """Set to zero the totals that are only rounding error, beside the sums of their terms' absolute values."""
    return np.where(np.abs(totals) <= CANCELLATION_TOLERANCE * absolute_totals, 0, totals)


def _sum_without_rounding(values: Floats, starts: Ints, stops: Ints) -> Floats:
    """Split the values into a few fixed-point parts, from coarse to fine, and sum each part exactly as integers.

    The idea is from Rump, Ogita and Oishi, "Accurate floating-point summation". A running total may overflow and wrap
    around, which leaves the difference between its values at a range's two ends correct.
    """
    bits = SIGNIFICAND_BITS - 1 - int((stops - starts).max(initial=0)).bit_length()
    running_total, part = np.zeros(len(values) + 1, dtype=np.int64), np.empty(len(values))
    part_sums, remainder = [], np.array(values, dtype=float)
    while largest := max(remainder.max(initial=0), -remainder.min(initial=0)):
        if not math.isfinite(largest):
            raise ValueError(f"Only finite values can be summed, not {largest}.")
        step = 2.0 ** max(math.frexp(largest)[1] - bits, SMALLEST_EXPONENT)
        np.rint(np.divide(remainder, step, out=part), out=part)
        running_total[1:] = part
        np.cumsum(running_total, out=running_total)
        part_sums.append((running_total.take(stops, mode="clip") - running_total.take(starts, mode="clip")) * step)
        part *= step
        remainder -= part
    return sum(reversed(part_sums), np.zeros(len(starts)))
