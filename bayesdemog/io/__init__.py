"""Readers and storage."""
