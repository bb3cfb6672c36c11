"""What flows, transport and waves add to the normal form: pressures, slip walls, characteristics and rates."""
