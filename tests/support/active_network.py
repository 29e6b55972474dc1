"""A small network with one of everything that the format has."""


def active_network():
    def line(name, near, far):
        return {"id": name, "from": near, "to": far, "r_ohm": 1.1, "x_ohm": 0.9, "i_max_a": 200, "b_us": 250, "g_us": 2}

    def switch(name, bus, kind="load_break", closed=True, **where):
        return {"id": name, "bus": bus, "kind": kind, "closed": closed, **where}

    def transformer(name, far):
        tap = {"step_percent": 1.5, "min": -9, "max": 9, "position": -1, "side": "from"}
        data = {"s_kva": 16000, "uk_percent": 12, "ur_percent": 0.4, "no_load_kw": 14, "i0_percent": 0.2, "to_kv": 20.5}
        return {"id": name, "from": "hv", "to": far, **data, "shift_deg": 150, "s_max_kva": 20000, "tap": tap}

    regulator_tap = {"step_percent": 0.625, "min": -16, "max": 16, "position": 2}
    return {
        "format": 1,
        "name": "active",
        "origin": "Made up for tests.",
        "base_kv": 20,
        "v_min_pu": 0.92,
        "v_max_pu": 1.08,
        "buses": [
            {"id": "hv", "kv": 110, "v_max_pu": 1.1},
            {"id": "a", "name": "Åsa", "x": 1.5, "y": 2},
            *({"id": name} for name in ("bar1", "bar2", "b", "r", "c", "=d/+#")),
        ],
        "sources": [{"bus": "hv", "v_pu": 1.01, "s_max_kva": 40000, "reverse_max_kw": 5000}],
        "lines": [line("la", "bar1", "a"), line("lb", "a", "b"), line("lr", "bar2", "r"), line("tie", "b", "c")],
        "transformers": [transformer("T1", "bar1"), transformer("T2", "bar2")],
        "regulators": [{"id": "R", "from": "r", "to": "c", "x_ohm": 0.1, "i_max_a": 300, "tap": regulator_tap}],
        "switches": [
            switch("K1", "bar1", "breaker", line="T1"),
            switch("K2", "bar2", "breaker", line="T2"),
            switch("coupler", "bar1", "breaker", to_bus="bar2"),
            switch("Ka", "bar1", "breaker", line="la"),
            switch("Kr", "bar2", "recloser", line="lr", make_break_a=8000),
            switch("Sb", "b", line="lb", remote=False),
            switch("Sd", "c", "sectionalizer", to_bus="=d/+#"),
            switch("St", "c", closed=False, line="tie"),
        ],
        "loads": [
            {"id": "La", "bus": "a", "p_kw": 1200, "q_kvar": 500, "sheddable": 0.5, "priority": 3, "profile": "day"},
            {"id": "Lb", "bus": "b", "p_kw": 500, "q_kvar": 200, "cold_load": {"peak": 2, "rise_s": 9, "decay_s": 60}},
            {"id": "Lc", "bus": "c", "p_kw": 800, "q_kvar": 300, "p_z_share": 0.5, "p_i_share": 0.2, "q_z_share": 1},
            {"id": "Ld", "bus": "=d/+#", "p_kw": 300, "q_kvar": 100, "breaker": True, "customers": 40},
        ],
        "generators": [{"id": "G", "bus": "b", "p_kw": 700, "q_kvar": 0, "dispatchable": True, "s_max_kva": 1000}],
        "capacitors": [{"id": "C", "bus": "r", "step_kvar": 150, "step_kw": 0.5, "steps": 4, "position": 1}],
        "profiles": [{"id": "day", "hourly": [0.4] * 6 + [0.9] * 12 + [1.1] * 6}],
        "cold_load": {"peak": 1.5, "rise_s": 1800, "decay_s": 900},
    }
