"""The dedispersion search: DM plan, variance, triggers and events."""
