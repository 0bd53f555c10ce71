% EIDORS's one-step difference images for peers.py, which writes job.mat and reads images.mat.
job = load('job.mat');
run(job.startup);
eidors_msg('log_level', 0);

fmdl = load(job.model).fmdl;
body = mk_image(fmdl, job.background);
fmdl.coarse2fine = job.voxels;
imdl = select_imdl(fmdl, {'Basic GN dif'});
imdl.jacobian_bkgnd = struct('value', job.background);
imdl.inv_solve.calc_solution_error = false;
imdl.RtR_prior = @prior_noser;
[reference, data] = deal(job.readings(:, 1), job.readings(:, 2:end));

frames = {data(:, 1), data(:, 1), repmat(data(:, 1), 1, 1000)};  % The first call builds the matrix.
seconds = zeros(1, 5);
for k = 1:3
  tic;
  inv_solve(imdl, reference, frames{k});
  seconds(k) = toc;
end
matrix = get_RM(imdl);
for k = 2:3
  tic;
  for turn = 1:10
    matrix * (frames{k} - reference);
  end
  seconds(2 + k) = toc / 10;
end

body.fwd_model = fmdl;
squares = sum(calc_jacobian(body)(:) .^ 2);
[images, priors, weights] = deal([], {}, []);
for prior = {'prior_noser', 'prior_laplace'}
  imdl.RtR_prior = prior{1};
  for weight = 10 .^ (-2.5:0.5:0.5)  % At a weight of 1 the prior has the trace of J'J.
    imdl.hyperparameter.value = weight * sqrt(squares / trace(calc_RtR_prior(imdl)));
    images = cat(3, images, job.voxels * inv_solve(imdl, reference, data).elem_data);
    [priors{end + 1}, weights(end + 1)] = deal(prior{1}, weight);
  end
end
save('-v7', 'images.mat', 'seconds', 'images', 'priors', 'weights');
