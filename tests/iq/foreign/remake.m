% Writes the Octave files of this folder: octave-cli remake.m
save_header_format_string('# Created by Octave');
x = (1:6).' * (1 + 2i);
runs = {x, 'a title', 2 * x(1:3).'};
fs = 25e6;
range = 0:5;
flags = [true false];
note = sprintf('a string may hold\n# name: fs\n# type: scalar\n5');
save octave-text.mat note runs range flags fs
save -hdf5 octave-hdf5.mat runs range flags fs
wide = [x, 2 * x];
counts = int16([real(x), imag(x)]);
records = struct('iq', {x, 2 * x}, 'fs', 40e6);
capture.rx = reshape(x, 1, 1, 6);
save octave-text-more.mat wide counts records capture
save -hdf5 octave-hdf5-more.mat wide counts records capture
