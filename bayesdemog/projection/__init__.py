"""The cohort-component projector."""
