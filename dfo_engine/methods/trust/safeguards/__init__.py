"""What first derivatives cannot show: saddles, plateaus, hidden constraints and grids."""
