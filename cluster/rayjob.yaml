# A KubeRay RayJob, which has never been applied. It needs KubeRay 1.5.1 or later, the image of
# cluster/Dockerfile, and a volume claim named vmp-ray that holds the sweep.
# The results go there, so a retry resumes them.
# The dashboard is reachable only inside Kubernetes, and only with the token.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: vmp-ray
spec:
  entrypoint: vmp-ray run /study/sweep.yaml --out /study/run --address auto resources.workers=4
  shutdownAfterJobFinishes: true
  backoffLimit: 2
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token
    enableInTreeAutoscaling: true
    headGroupSpec:
      serviceType: ClusterIP
      rayStartParams:
        num-cpus: "0"  # the head is left to the driver
        resources: '"{\"awaits_GPU\": 1}"'  # so that a study waits for the GPUs
      template:
        spec:
          securityContext: {fsGroup: 1000}
          containers:
            - name: head
              image: YOUR_IMAGE
              env:
                - name: WANDB_API_KEY
                  valueFrom:
                    secretKeyRef: {name: wandb, key: api-key, optional: true}
              resources:
                limits: {cpu: "2", memory: 8Gi}
              volumeMounts:
                - {name: study, mountPath: /study}
          volumes:
            - name: study
              persistentVolumeClaim: {claimName: vmp-ray}
    workerGroupSpecs:
      - groupName: gpu
        replicas: 1
        minReplicas: 1
        maxReplicas: 4
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: YOUR_IMAGE
                resources:
                  limits: {cpu: "4", memory: 16Gi, nvidia.com/gpu: 1}
