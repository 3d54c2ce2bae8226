"""Pure statistics: arrays and moments in, frozen dataclasses out. No I/O and no global state."""
