"""Results for ParaView: what a frame holds, its formats, and how files are put in place."""
