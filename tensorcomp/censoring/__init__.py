"""Gaps that lie beyond a limit of detection: estimating them, and noticing them where no limit was given."""
