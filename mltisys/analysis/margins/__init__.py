"""How far a feedback loop is from instability."""
