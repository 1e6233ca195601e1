"""Staffing a shared queue whose classes differ, which only simulation can measure."""
