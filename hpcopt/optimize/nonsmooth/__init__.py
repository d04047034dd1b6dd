"""These modules minimise a smooth objective plus an L1 penalty, within bounds."""
