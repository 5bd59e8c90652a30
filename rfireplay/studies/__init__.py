"""Questions asked of replays: compare, diagnose, verify and completeness."""
