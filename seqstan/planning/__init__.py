"""What needs both simulation and calibration: searching, confirming and summarising a design."""
