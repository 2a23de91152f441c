"""From a statistic to an interval: solved for directly, or scanned where that fails its checks."""
