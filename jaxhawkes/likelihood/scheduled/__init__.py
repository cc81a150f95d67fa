"""The intensity along a schedule of instants, which inhibition and a branching profile both need."""
