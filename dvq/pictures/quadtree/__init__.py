"""The quadtree codec: predicted DCT blocks of many sizes, a trellis, and learned contexts and decoder."""
