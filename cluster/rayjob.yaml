# One training run on Kubernetes, through KubeRay 1.6 or later. Put in your image and bucket, then:
#   kubectl apply -f cluster/rayjob.yaml
# GPU nodes need NVIDIA's driver R580 or newer.
# Every retry runs the same command, and run.resume=true continues from the newest checkpoint.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: mjfleet-go1
spec:
  entrypoint: >-
    python -m mjfleet train task=go1_flat run.dir=s3://YOUR_BUCKET/runs/go1 run.resume=true
    fleet.num_envs=8192 fleet.colocate=true fleet.wait_s=900
    'fleet.groups=[{backend:{name:pool},actors:14,num_envs:3584},{backend:{name:warp,device:cuda}}]'
  backoffLimit: 5
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions: {mode: token}
    headGroupSpec:
      rayStartParams: {num-cpus: "0"} # the driver only
      template:
        spec:
          containers:
            - name: ray-head
              image: &image YOUR_REGISTRY/mjfleet:latest # built from cluster/Dockerfile
              # WANDB_API_KEY and the bucket's credentials. Only the driver needs them.
              envFrom: [{secretRef: {name: mjfleet, optional: true}}]
              # The image asks for all GPUs. On a GPU node, Ray would offer those of other pods as this pod's.
              env: &no_gpus [{name: NVIDIA_VISIBLE_DEVICES, value: void}]
              resources:
                limits: {cpu: "2", memory: 8Gi}
    workerGroupSpecs:
      - groupName: cpu
        replicas: 2
        minReplicas: 2
        maxReplicas: 2
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: ray-worker
                image: *image
                env: *no_gpus
                resources:
                  limits: {cpu: "7", memory: 12Gi}
      - groupName: gpu
        replicas: 1
        minReplicas: 1
        maxReplicas: 1
        rayStartParams: {}
        template:
          spec:
            tolerations: [{key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}]
            containers:
              - name: ray-worker
                image: *image
                resources:
                  limits: {cpu: "4", memory: 16Gi, nvidia.com/gpu: "1"}
