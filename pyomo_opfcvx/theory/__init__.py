"""The paper's Dual OPF, its rank test and its topology guarantees."""
