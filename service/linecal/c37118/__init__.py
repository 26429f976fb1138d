"""IEEE C37.118.2 (2005 and 2011): bytes to frames and back, with no socket or clock in sight.

`reader.Reader` turns a link's bytes into events, `layout.Layout` decodes their frames, and
`client.Client` says which command to send next.
"""
