"""Sources cut into partitions that workers hold: training sets, their views, samples and single passes."""
