"""Tables of events: their layout, their columns' roles and their clock."""
