"""The public API: a file for each verb, and for `LBG` and `Model`. The folders hold nothing public."""
