"""Risk-seeking conservative policy iteration (Sinha, Geist and Mahajan, 2026)."""
