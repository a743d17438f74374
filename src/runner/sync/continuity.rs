//! Before a round reads: which tables go on from their positions, and which are copied again.
